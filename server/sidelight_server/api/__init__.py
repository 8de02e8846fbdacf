"""The HTTP side of the server: the JSON API, IIIF, live video and the viewer's files.

A request passes through these modules, in this order:

    app             the application, with the headers that every response gets
    problems        turns any error into a problem document
    authentication  finds out who is asking
    guard           decides whether they may, and keeps the audit log
    relay           forwards the request, if its camera is connected to another node
    a route module  status, session, admin, cameras, video, hls, tracks, recordings, images,
                    layers or iiif

Route modules declare their operations with `openapi`, find the server's parts in `context`, and
send what they make with `responses`. docs/api.md lists the routes.
"""

from sidelight_server.api.app import OPERATIONS, make_app

__all__ = ["OPERATIONS", "make_app"]
