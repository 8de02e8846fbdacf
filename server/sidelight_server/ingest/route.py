"""TEMP"""

from sidelight_server.live.feed import InboundPaths

DatagramPaths = InboundPaths  # TEMP
