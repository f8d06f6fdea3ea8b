"""Who may see the dashboard. No address is trusted, not even loopback: people tunnel to it."""

import hmac
import math
import time
from datetime import timedelta

from flask import Blueprint, Flask, Request, Response, flash, redirect, request, session, url_for
from flask.sessions import SecureCookieSession, SecureCookieSessionInterface
from flask.typing import ResponseReturnValue
from flask_wtf.csrf import CSRFProtect
from itsdangerous import BadData, URLSafeTimedSerializer
from limits import RateLimitItemPerDay, RateLimitItemPerMinute
from werkzeug.exceptions import TooManyRequests

from webhook_receiver.config import Settings
from webhook_receiver.context import settings
from webhook_receiver.dashboard.rendering import page
from webhook_receiver.lib import logs
from webhook_receiver.lib.secrecy import sealed
from webhook_receiver.lib.text import digest, encode
from webhook_receiver.store import rates

bp = Blueprint("auth", __name__)
csrf = CSRFProtect()
LINK_SECONDS, SESSION_SECONDS = 15 * 60, 7 * 86400
GUESSES_EACH, GUESSES_IN_ALL = RateLimitItemPerMinute(8), RateLimitItemPerMinute(20)
KNOWN = RateLimitItemPerDay(1, 7)
SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
}


class Sessions(SecureCookieSessionInterface):
    """The dashboard's cookie."""

    def open_session(self, app: Flask, request: Request) -> SecureCookieSession | None:
        # Webhooks bring no cookie, so spare them the cost of looking.
        return super().open_session(app, request) if "HTTP_COOKIE" in request.environ else self.session_class()

    def get_cookie_name(self, app: Flask) -> str:
        return "receiver_session"

    def get_cookie_samesite(self, app: Flask) -> str:
        return "Lax"

    def get_cookie_secure(self, app: Flask) -> bool:
        return request.is_secure  # behind a proxy too, while plain http on a laptop still works


def init_app(app: Flask, config: Settings) -> None:
    app.config.update(
        SECRET_KEY=config.secret_key,
        PERMANENT_SESSION_LIFETIME=timedelta(seconds=SESSION_SECONDS),
        WTF_CSRF_CHECK_DEFAULT=False,  # `guard` checks, so webhook routes are never touched
        WTF_CSRF_SSL_STRICT=False,  # it compares hosts, which tunnels rewrite
        WTF_CSRF_TIME_LIMIT=None,
    )
    csrf.init_app(app)


@sealed()
def guard() -> ResponseReturnValue | None:
    request.max_content_length = 1024 * 1024
    if request.endpoint not in ("dashboard.auth.login", "dashboard.static") and not _signed_in():
        if request.authorization or request.blueprint == "metrics":
            return ("Sign in as admin, with ADMIN_PASSWORD.\n", 401, {"WWW-Authenticate": 'Basic realm="receiver"'})
        here = request.script_root + request.full_path
        return redirect(url_for("dashboard.auth.login", next=here if request.method == "GET" else None))
    if request.method not in ("GET", "HEAD", "OPTIONS"):
        csrf.protect()
    return None


def add_security_headers(response: Response) -> Response:
    response.headers.update(SECURITY_HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")
    return response


def sign_in_token(secret_key: str, password: str) -> str:
    """For the link that `receiver up` prints. It holds no secret, and soon expires."""
    return _links(secret_key, password).dumps("admin")


@bp.route("/login", methods=["GET", "POST"])
@sealed()
def login() -> ResponseReturnValue:
    if request.method == "POST":
        if _is_password(request.form.get("password", "")):
            return _sign_in()
        flash("That is not the password.", "warning")
        return page("dashboard/login.html"), 401
    if token := request.args.get("token"):
        try:
            _links(settings().secret_key, settings().admin_password).loads(encode(token), max_age=LINK_SECONDS)
            return _sign_in()
        except BadData:
            if _signed_in():
                return redirect(url_for("dashboard.overview.show"))
            flash("That link has expired. Sign in with the password.", "warning")
    return page("dashboard/login.html")


@bp.post("/logout")
def logout() -> ResponseReturnValue:
    session.clear()
    return redirect(url_for(".login"))


def _sign_in() -> ResponseReturnValue:
    session.clear()
    session.update(admin=_proof(), until=time.time() + SESSION_SECONDS)  # the cookie itself is renewed as it changes
    home, target = url_for("dashboard.overview.show"), request.args.get("next", "")
    return redirect(target.rstrip("?") if target.startswith(home) and target.isprintable() else home)


def _signed_in() -> bool:
    if hmac.compare_digest(session.get("admin", ""), _proof()) and time.time() < session.get("until", 0):
        return True
    basic = request.authorization
    return bool(basic and basic.type == "basic" and _is_password(basic.password or "") and basic.username == "admin")


def _is_password(guess: str) -> bool:
    # Anyone can claim any address, so there is a limit for all of them together too. So that a stranger cannot
    # lock out a scraper, it spares an address that knew the password lately, and /metrics if guessing is hopeless.
    address = (request.remote_addr or "")[:50]
    limits = [(GUESSES_EACH, f"guesses:{address}"), (GUESSES_IN_ALL, "guesses")]
    hopeless = request.blueprint == "metrics" and len(settings().admin_password) >= 20
    with rates.lock:
        binding = limits[:1] if hopeless or rates.wait_for(KNOWN, f"known:{address}") else limits
        if wait := math.ceil(max(rates.wait_for(limit, key) for limit, key in binding)):
            raise TooManyRequests(f"Too many wrong passwords. Try again in {wait} s.", retry_after=wait)
        if hmac.compare_digest(digest(guess), digest(settings().admin_password)):
            rates.take(KNOWN, f"known:{address}")
            return True
        for limit, key in limits:
            if rates.take(limit, key) and rates.wait_for(limit, key):
                logs.warning("lockout", address=address if limit is GUESSES_EACH else "all", seconds=60)
    return False


def _proof() -> str:
    """What a session holds. Changing the password ends every session."""
    return hmac.digest(settings().secret_key.encode(), settings().admin_password.encode(), "sha256").hex()


def _links(secret_key: str, password: str) -> URLSafeTimedSerializer:
    return URLSafeTimedSerializer(secret_key, salt=f"sign-in {password}")
