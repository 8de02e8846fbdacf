"""Finds out who is making a request.

A client proves that in one of three ways:

- A program sends its token in an `Authorization: Bearer` header.
- A browser sends the cookie that it got by signing in.
- An HLS player, which can be given nothing but a URL, sends the *link key* in that URL's query.

An admin may also ask to be treated as another role, which is a *role preview*.
"""

import hmac
import math
import time

from aiohttp import web

from sidelight_server.api.context import CONTEXT
from sidelight_server.auth.sign_ins import SignInCookie, client_address
from sidelight_server.auth.tokens import TokenRecord, TokenStore

AS_ROLE_HEADER = "Sidelight-As-Role"


def presented_token(request: web.Request) -> str:
    """Return the token from the header or the cookie, unchecked; or "" if there is none."""
    if sign_in := sign_in_of(request):
        refuse_cross_site(request)
        return sign_in.token
    return _bearer_token(request) or ""


def authenticate(request: web.Request, token: str) -> TokenRecord:
    """Return the record of a person's valid token. Otherwise count the failure, and raise."""
    context = request.app[CONTEXT]
    if record := context.tokens.find_person(token):
        return record
    if wrong_secret := token or request.query.get("key"):
        refuse_if_throttled(request)
        context.throttle.record_failure(address_of(request), wrong_secret, time.monotonic())
    if token:
        raise unauthorized("that is not a valid token for a person, or has expired")
    raise unauthorized("a token is needed")


def unauthorized(cause: str) -> web.HTTPError:
    return web.HTTPUnauthorized(text=cause, headers={"WWW-Authenticate": "Bearer"})


def refuse_if_throttled(request: web.Request) -> None:
    """Raise 429 if too many wrong tokens have come from the client's address."""
    throttle = request.app[CONTEXT].throttle
    wait_s = math.ceil(throttle.wait_s(address_of(request), time.monotonic()))
    if wait_s:
        cause = f"too many wrong tokens came from this address; try again in {wait_s} s"
        raise web.HTTPTooManyRequests(text=cause, headers={"Retry-After": str(wait_s)})


def address_of(request: web.Request) -> str:
    """Return the client's IP address, looking through the proxies that the config trusts."""
    forwarded_for = ",".join(request.headers.getall("X-Forwarded-For", ()))
    return client_address(request.remote or "", forwarded_for, request.app[CONTEXT].config.proxies)


def _bearer_token(request: web.Request) -> str | None:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    return token if scheme.lower() == "bearer" else None


# Cookies.


def sign_in_cookie_name(request: web.Request) -> str:
    """Return a name that is unique to this site, as browsers share cookies among a host's ports."""
    return f"sidelight-{request.app[CONTEXT].tokens.site_id}"


def role_cookie_name(request: web.Request) -> str:
    """Return the name of the cookie that holds a role preview."""
    return f"{sign_in_cookie_name(request)}-as"


def sign_in_of(request: web.Request) -> SignInCookie | None:
    """Return the sign-in that the request relies on. A bearer token takes the place of one."""
    cookie = request.cookies.get(sign_in_cookie_name(request))
    if not cookie or _bearer_token(request) is not None:
        return None
    return SignInCookie.from_cookie(cookie)


def previewed_role(request: web.Request) -> str:
    """Return the role that the client asks to be treated as, or "". Only an admin gets it."""
    if AS_ROLE_HEADER in request.headers:
        return request.headers[AS_ROLE_HEADER]
    if "Authorization" in request.headers:
        return ""
    return request.cookies.get(role_cookie_name(request), "")


def refuse_cross_site(request: web.Request) -> None:
    """Raise 403 for a page of another origin.

    A browser sends even a SameSite cookie for a page on another port or subdomain.
    """
    fetch_site = request.headers.get("Sec-Fetch-Site")
    origin = request.headers.get("Origin")
    if fetch_site:
        is_same_origin = fetch_site in ("same-origin", "none")
    elif origin:
        hosts = (request.host, request.headers.get("X-Forwarded-Host"))
        is_same_origin = origin.partition("://")[2] in hosts
    else:
        is_same_origin = True
    if not is_same_origin:
        raise web.HTTPForbidden(text="a page on another site may not use this sign-in")


# Link keys.


def make_link_key(tokens: TokenStore, token: TokenRecord, camera: str) -> str:
    """Return a key that stands for a token on one camera's HLS routes, and does not reveal it."""
    message = f"hls {token.proof} {camera}".encode(errors="replace")
    return token.id + hmac.digest(tokens.signing_key, message, "sha256")[:16].hex()


def link_key_holder(request: web.Request) -> TokenRecord | None:
    """Return the token that the query's link key stands for, if the key is valid."""
    key = request.query.get("key", "")
    if not key or not key.isascii():
        return None
    tokens = request.app[CONTEXT].tokens
    for token in tokens.records():
        if not key.startswith(token.id) or token.is_camera or token.has_expired:
            continue
        if hmac.compare_digest(key, make_link_key(tokens, token, request.match_info["name"])):
            return token
    return None
