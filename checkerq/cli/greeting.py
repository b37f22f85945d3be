"""What a server prints when it starts."""

from checkerq.config import Config
from checkerq.storage import masked_uri

_GREETING = """\
checkerq is serving {address}
  store   {store}
  access  {access}

Submit some work, then lease it as a checker would:
  {curl} {url}/checker/v1/queue/demo/submission \\
    -H 'Content-Type: application/json' -d '{{"type": "demo", "payload": "2 + 2"}}'
  {curl} -X POST {url}/checker/v1/queue/demo/lease

Every route is listed at {url}/checker/v1 and {url}/v2
"""


def greeting(config: Config, address: str) -> str:
    takes_keys = config.auth and "proxy" not in config.auth
    return _GREETING.format(
        address=address,
        url=config.public_url.rstrip("/") or address,
        store=masked_uri(config.store_uri),
        access=" and ".join(config.auth) or "open: no authentication, this machine only",
        curl='curl -H "X-Auth-Token: $CHECKERQ_KEY"' if takes_keys else "curl",
    )
