# TEMP: import CLASS_SPANS from robust.rate_allocation
from sidelight_client.encoder.robust.rate_allocation import CLASS_SPANS

SPANS = CLASS_SPANS
