"""Decides who may see the dashboard. No address is trusted, not even loopback, since people tunnel to it."""

import hmac
import math
import time
from datetime import timedelta

from flask import Blueprint, Flask, Request, Response, flash, redirect, request, session, url_for
from flask.sessions import SecureCookieSession, SecureCookieSessionInterface
from flask.typing import ResponseReturnValue
from flask_wtf.csrf import CSRFProtect
from itsdangerous import BadData, URLSafeTimedSerializer
from limits import RateLimitItem, RateLimitItemPerDay, RateLimitItemPerMinute
from werkzeug.exceptions import TooManyRequests
from werkzeug.wsgi import get_input_stream

from webhook_receiver import sources
from webhook_receiver.config import Settings
from webhook_receiver.context import settings
from webhook_receiver.dashboard.rendering import page
from webhook_receiver.lib import logs
from webhook_receiver.lib.secrecy import sealed
from webhook_receiver.lib.streams import MIB
from webhook_receiver.lib.text import digest, encode
from webhook_receiver.store import rates

bp = Blueprint("auth", __name__)
csrf = CSRFProtect()

LINK_SECONDS = 15 * 60
SESSION_SECONDS = 7 * 86400
MAX_FORM = MIB
GUESSES_EACH = RateLimitItemPerMinute(8)  # Wrong passwords from one address.
GUESSES_IN_ALL = RateLimitItemPerMinute(20)  # Wrong passwords from all addresses together.
KNOWN = RateLimitItemPerDay(1, 7)  # Used as a mark: an address that has spent it gave the right password this week.
UNGUESSABLE = 20  # A password of this many characters is taken to be beyond guessing.
OPEN_ENDPOINTS = ("dashboard.auth.login", "dashboard.static")
SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
}


class Sessions(SecureCookieSessionInterface):
    """Keeps the dashboard's session in a signed cookie of its own."""

    def open_session(self, app: Flask, request: Request) -> SecureCookieSession | None:
        """Give a request with no cookie an empty session at once. Flask's way would add a tenth to each webhook."""
        if "HTTP_COOKIE" not in request.environ:
            return self.session_class()
        return super().open_session(app, request)

    def get_cookie_name(self, app: Flask) -> str:
        """Return a name that differs from that of a host's own session cookie."""
        return "receiver_session"

    def get_cookie_samesite(self, app: Flask) -> str:
        """Return "Lax", so that another site's form is posted without the cookie."""
        return "Lax"

    def get_cookie_secure(self, app: Flask) -> bool:
        """Return whether the request came over https, so that plain http on a laptop still works."""
        return request.is_secure


def init_app(app: Flask, config: Settings) -> None:
    """Set up the session and the CSRF check on the app that serves the pages."""
    app.config.update(
        SECRET_KEY=config.secret_key,
        PERMANENT_SESSION_LIFETIME=timedelta(seconds=SESSION_SECONDS),
        WTF_CSRF_CHECK_DEFAULT=False,  # `guard` makes the check, so that it never applies to a webhook.
        WTF_CSRF_SSL_STRICT=False,  # The strict check compares host names, which tunnels rewrite.
        WTF_CSRF_TIME_LIMIT=None,
    )
    csrf.init_app(app)


@sealed()
def guard() -> ResponseReturnValue | None:
    """Run before each page: turn away whoever is not signed in, and any action that lacks its CSRF token."""
    limit_body()
    if request.endpoint not in OPEN_ENDPOINTS and not _is_signed_in():
        return _ask_to_sign_in()
    if request.method not in ("GET", "HEAD", "OPTIONS"):
        csrf.protect()
    if request.endpoint not in OPEN_ENDPOINTS:
        sources.refresh()
    return None


def limit_body() -> None:
    """Answer 413 to a body that is larger than any of our forms.

    Setting `request.max_content_length` does the same, but needs Flask 3.1.
    """
    request.stream = get_input_stream(request.environ, max_content_length=MAX_FORM)


def add_security_headers(response: Response) -> Response:
    """Run after each page: keep browsers from framing it, caching it, or loading anything from elsewhere."""
    response.headers.update(SECURITY_HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")
    return response


def sign_in_token(secret_key: str, password: str) -> str:
    """Make the token for the link that `receiver up` prints. It holds no secret, and soon expires."""
    return _link_signer(secret_key, password).dumps("admin")


@bp.route("/login", methods=["GET", "POST"])
@sealed()
def login() -> ResponseReturnValue:
    """Show the sign-in form, or sign in with its password or with a link's token."""
    if request.method == "POST":
        if _try_password(request.form.get("password", "")):
            return _sign_in()
        flash("That is not the password.", "warning")
        return _form(), 401

    token = request.args.get("token")
    if token:
        if _is_valid_token(token):
            return _sign_in()
        if _is_signed_in():
            return redirect(url_for("dashboard.overview.show"))
        flash("That link has expired. Sign in with the password.", "warning")
    return _form()


@bp.post("/logout")
def logout() -> ResponseReturnValue:
    """End the session."""
    session.clear()
    return redirect(url_for(".login"))


def _form() -> Response:
    return page("dashboard/login.html", setting=settings().name_of("ADMIN_PASSWORD"))


def _ask_to_sign_in() -> ResponseReturnValue:
    """Send a browser to the form, and answer 401 to a script or a scraper."""
    if request.authorization or request.blueprint == "metrics":
        advice = f"Sign in as admin, with {settings().name_of('ADMIN_PASSWORD')}.\n"
        return advice, 401, {"WWW-Authenticate": 'Basic realm="receiver"'}
    if request.method == "GET":
        return redirect(url_for("dashboard.auth.login", next=request.script_root + request.full_path))
    return redirect(url_for("dashboard.auth.login"))


def _sign_in() -> ResponseReturnValue:
    """Start a session, and go on to the page that was asked for if it is one of the dashboard's."""
    session.clear()
    session["admin"] = _proof()
    # The session holds its own end, since Flask renews the cookie's whenever the session changes.
    session["until"] = time.time() + SESSION_SECONDS
    home = url_for("dashboard.overview.show")
    target = request.args.get("next", "")
    if target.startswith(home) and target.isprintable():
        return redirect(target.rstrip("?"))
    return redirect(home)


def _is_signed_in() -> bool:
    """Return whether the request has a live session, or the password by HTTP Basic."""
    if hmac.compare_digest(session.get("admin", ""), _proof()) and time.time() < session.get("until", 0):
        return True
    basic = request.authorization
    if not basic or basic.type != "basic":
        return False
    return _try_password(basic.password or "") and basic.username == "admin"


def _is_valid_token(token: str) -> bool:
    signer = _link_signer(settings().secret_key, settings().admin_password)
    try:
        signer.loads(encode(token), max_age=LINK_SECONDS)
    except BadData:
        return False
    return True


def _try_password(guess: str) -> bool:
    """Return whether this is the password, and count a wrong one. Raise a 429 after too many."""
    address = (request.remote_addr or "")[:50]
    with rates.lock:
        _stop_if_locked_out(address)
        if hmac.compare_digest(digest(guess), digest(settings().admin_password)):
            rates.take(KNOWN, f"known:{address}")
            return True
        _count_guess(GUESSES_EACH, f"guesses:{address}", address)
        _count_guess(GUESSES_IN_ALL, "guesses", "all")
    return False


def _stop_if_locked_out(address: str) -> None:
    """Raise a 429 while a limit on guesses is used up. One limit covers all addresses, since any can be faked."""
    wait = rates.wait_for(GUESSES_EACH, f"guesses:{address}")
    if not _is_spared_the_shared_limit(address):
        wait = max(wait, rates.wait_for(GUESSES_IN_ALL, "guesses"))
    if wait:
        seconds = math.ceil(wait)
        raise TooManyRequests(f"Too many wrong passwords. Try again in {seconds} s.", retry_after=seconds)


def _is_spared_the_shared_limit(address: str) -> bool:
    """Make two exceptions to the limit for all addresses, so that a stranger's guesses cannot lock out a scraper."""
    if request.blueprint == "metrics" and len(settings().admin_password) >= UNGUESSABLE:
        return True
    return rates.wait_for(KNOWN, f"known:{address}") > 0


def _count_guess(limit: RateLimitItem, key: str, address: str) -> None:
    """Count a wrong password, and log a lockout if it was the last that the limit allows."""
    if rates.take(limit, key) and rates.wait_for(limit, key):
        logs.warning("lockout", address=address, seconds=60)


def _proof() -> str:
    """Return what a signed-in session holds. It depends on the password, so a new one ends every session."""
    return hmac.digest(settings().secret_key.encode(), settings().admin_password.encode(), "sha256").hex()


def _link_signer(secret_key: str, password: str) -> URLSafeTimedSerializer:
    return URLSafeTimedSerializer(secret_key, salt=f"sign-in {password}")
