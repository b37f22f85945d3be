"""Which other sites' pages may call this server from a browser (CORS)."""

import re
from collections.abc import Awaitable, Callable, Sequence

from falcon.asgi import Response

from checkerq.config import Config
from checkerq.errors import Forbidden, quoted
from checkerq.transport.shared.proxies import bare_origin, same_origin
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route

_ALLOW_ORIGIN = "Access-Control-Allow-Origin"
_EXPOSED = "Content-Disposition, Location, Retry-After, X-Request-Id"
_HEADER_NAMES = re.compile(r"[A-Za-z0-9_, -]+")
_PREFLIGHT_SECONDS = "600"


class Origins:
    """A browser adds cookies and saved passwords to any page's requests. So another site's page
    must be listed and must send a key of its own, or else must have a signed link."""

    def __init__(self, config: Config) -> None:
        self._listed = {o if o == "*" else bare_origin(o) for o in config.cors_origins}

    def label(self, req: Request, resp: Response, *, signed: bool = False) -> None:
        """Tell the browser whether the page may read the reply, which may be a refusal."""
        if signed:
            resp.set_headers({_ALLOW_ORIGIN: "*", "Access-Control-Expose-Headers": _EXPOSED})
        elif self._listed:
            resp.append_header("Vary", "Origin")
            if origin := self._listed_origin(req):
                resp.set_headers({_ALLOW_ORIGIN: origin, "Access-Control-Expose-Headers": _EXPOSED})

    def check(self, req: Request, route: Route) -> None:
        listed, origin = self._listed_origin(req), req.get_header("Origin")
        if route.signed or (listed and _has_key(req)):
            return
        if origin is not None and not same_origin(origin, req.base_url):
            rule = "must send a key as X-Auth-Token or Bearer" if listed else "may not call this"
            raise Forbidden(
                f"Pages from the Origin {quoted(origin)} {rule}.", code="foreign_origin"
            )
        # A link or an image sends a GET with no Origin, and XQueue leases on a GET.
        elsewhere = req.get_header("Sec-Fetch-Site") in ("cross-site", "same-site")
        if route.name == "lease.create" and elsewhere:
            raise Forbidden("Pages from other sites may not call this.", code="foreign_origin")

    def preflight(self, routes: Sequence[Route]) -> Callable[..., Awaitable[None]]:
        """The responder for OPTIONS on the path that these routes share."""
        methods = ", ".join(sorted({route.method for route in routes}))
        signed = all(route.signed for route in routes)

        async def options(req: Request, resp: Response, **_: str) -> None:
            resp.set_headers({"Allow": methods, "Content-Length": "0"})
            self.label(req, resp, signed=signed)
            if resp.get_header(_ALLOW_ORIGIN):
                resp.set_header("Access-Control-Allow-Methods", methods)
                resp.set_header("Access-Control-Max-Age", _PREFLIGHT_SECONDS)
                asked = req.get_header("Access-Control-Request-Headers") or ""
                if _HEADER_NAMES.fullmatch(asked):
                    resp.set_header("Access-Control-Allow-Headers", asked)

        return options

    def _listed_origin(self, req: Request) -> str | None:
        origin = req.get_header("Origin") or ""
        fits = origin in self._listed or ("*" in self._listed and origin.isascii())
        return origin if fits and origin.isprintable() else None


def _has_key(req: Request) -> bool:
    bearer = req.raw.get(b"authorization", b"").lower().startswith(b"bearer ")
    return bearer or bool(req.raw.get(b"x-auth-token") or req.raw.get(b"url-signature"))
