"""As much of json-home and RFC 6570 as a client needs."""

import re
from urllib.parse import quote, urlencode


def expand(resource, **values):
    if "href" in resource:
        return resource["href"]
    assert values.keys() <= resource["href-vars"].keys()

    def fill(match):
        if not match[1]:
            return quote(values[match[2]], safe="")
        given = {name: values[name] for name in match[2].split(",") if name in values}
        return f"?{urlencode(given)}" if given else ""

    return re.sub(r"{(\??)([\w,]+)}", fill, resource["href-template"])


class Navigator:
    """Calls an API by relation only, and notes which operations it has not used."""

    def __init__(self, api, home):
        self._api, self._resources = api, home["resources"]
        self.unused = {
            (rel, method)
            for rel, resource in self._resources.items()
            for method in resource["hints"]["allow"]
        }

    async def __call__(self, method, rel, json=None, headers=None, **values):
        resource = self._resources[f"rel/{rel}"]
        assert method in resource["hints"]["allow"]
        self.unused.discard((f"rel/{rel}", method))
        url = expand(resource, **values)
        return await self._api.request(method, url, json=json, headers=headers)
