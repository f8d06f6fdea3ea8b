-- For wrk with one thread: post each "signature body" line of a file once, for some seconds.
-- Then wait for every answer, so that the count of 200s says exactly which events to look for.
local ffi = require("ffi")
ffi.cdef([[
  typedef struct { long sec, usec; } timeval;
  int gettimeofday(timeval *, void *);
  int getpid(void);
  int kill(int, int);
]])

local function now()
  local t = ffi.new("timeval")
  ffi.C.gettimeofday(t, nil)
  return tonumber(t.sec) + tonumber(t.usec) / 1e6
end

local thread, requests, seconds, started, probed = nil, {}, nil, nil, false
sent, ok, elapsed = 0, 0, 0

function setup(t) thread = t end

function init(args)
  seconds = tonumber(args[2])
  for line in io.lines(args[1]) do
    local signature, body = line:match("^(%S+) (.*)$")
    local headers = { ["Content-Type"] = "application/json", ["X-Comapi-Signature"] = signature }
    requests[#requests + 1] = wrk.format("POST", nil, headers, body)
  end
end

function request()
  if not probed then -- wrk calls this once only to look at it
    probed = true
    return requests[1]
  end
  started = started or now()
  if sent == #requests or now() - started > seconds then
    finishing = true
    return "" -- leaves this connection idle
  end
  sent = sent + 1
  return requests[sent]
end

local answered = 0
function response(status)
  answered = answered + 1
  if status == 200 then ok = ok + 1 end
  elapsed = now() - started
  if answered == sent and (finishing or sent == #requests) then
    wrk.thread:stop()
    ffi.C.kill(ffi.C.getpid(), 2)
  end
end

function done(_, latency)
  print(string.format("result %d %d %f %f", thread:get("sent"), thread:get("ok"), thread:get("elapsed"),
    latency:percentile(99) / 1000))
end
