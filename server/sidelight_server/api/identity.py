"""Who is asking: by a bearer token, by the viewer's cookie, or by the key in an HLS address."""

import hmac
import math
import time

from aiohttp import web

from sidelight_server.api.context import CONTEXT
from sidelight_server.auth.sign_ins import SignInCookie, client_address
from sidelight_server.auth.tokens import TokenRecord, TokenStore

AS_ROLE = "Sidelight-As-Role"
_COOKIE = "sidelight"


def token_of(request: web.Request) -> str:
    if sign_in := sign_in_of(request):
        refuse_other_sites(request)
        return sign_in.token
    return _bearer_token(request) or ""


def sign_in_of(request: web.Request) -> SignInCookie | None:
    """Return the sign-in that the request relies on. A bearer token takes the place of one."""
    cookie = request.cookies.get(cookie_name(request))
    return SignInCookie.from_cookie(cookie) if cookie and _bearer_token(request) is None else None


def _bearer_token(request: web.Request) -> str | None:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    return token if scheme.lower() == "bearer" else None


def role_tried(request: web.Request) -> str:
    """The role that an admin asks to be treated as, if any."""
    has_token = "Authorization" in request.headers
    return request.headers.get(
        AS_ROLE, "" if has_token else request.cookies.get(f"{cookie_name(request)}-as", "")
    )


def person_with(request: web.Request, token: str) -> TokenRecord:
    if grant := request.app[CONTEXT].tokens.find_person(token):
        return grant
    if guess := token or request.query.get("key"):
        refuse_guessers(request)
        request.app[CONTEXT].throttle.record_failure(address_of(request), guess, time.monotonic())
    cause = (
        "that is not a valid token for a person, or has expired" if token else "a token is needed"
    )
    raise web.HTTPUnauthorized(text=cause, headers={"WWW-Authenticate": "Bearer"})


def refuse_guessers(request: web.Request) -> None:
    if wait_s := math.ceil(
        request.app[CONTEXT].throttle.wait_s(address_of(request), time.monotonic())
    ):
        cause = f"too many wrong tokens came from this address; try again in {wait_s} s"
        raise web.HTTPTooManyRequests(text=cause, headers={"Retry-After": str(wait_s)})


def address_of(request: web.Request) -> str:
    forwarded = ",".join(request.headers.getall("X-Forwarded-For", ()))
    return client_address(request.remote or "", forwarded, request.app[CONTEXT].config.proxies)


def cookie_name(request: web.Request) -> str:
    """Browsers share cookies among a host's ports, so each server's has a name of its own."""
    return f"{_COOKIE}-{request.app[CONTEXT].tokens.site_id}"


def refuse_other_sites(request: web.Request) -> None:
    """A page on another port or subdomain would have the cookie sent for it."""
    site, origin = request.headers.get("Sec-Fetch-Site"), request.headers.get("Origin")
    hosts = request.host, request.headers.get("X-Forwarded-Host")
    own = (
        site in ("same-origin", "none")
        if site
        else not origin or origin.partition("://")[2] in hosts
    )
    if not own:
        raise web.HTTPForbidden(text="a page on another site may not use this sign-in")


def link_key(tokens: TokenStore, grant: TokenRecord, camera: str) -> str:
    said = f"hls {grant.proof} {camera}".encode(errors="replace")
    return grant.id + hmac.digest(tokens.signing_key, said, "sha256")[:16].hex()


def key_holder(request: web.Request) -> TokenRecord | None:
    tokens, given = request.app[CONTEXT].tokens, request.query.get("key", "")
    for grant in tokens.records() if given and given.isascii() else ():
        is_theirs = given.startswith(grant.id) and not grant.is_camera and not grant.has_expired
        if is_theirs and hmac.compare_digest(
            given, link_key(tokens, grant, request.match_info["name"])
        ):
            return grant
    return None
