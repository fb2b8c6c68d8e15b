"""PromQL series selectors, such as requests_total{code=~"2..",path!="/health"} or {"http.requests",code="200"}."""

import re
from collections.abc import Mapping

_QUOTED = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_SELECTOR = re.compile(r"\s*([a-zA-Z_:][\w:.]*)?\s*(?:\{(.*)\})?\s*", re.ASCII | re.DOTALL)
_MATCHER = re.compile(rf"\s*([a-zA-Z_][\w.]*|{_QUOTED})\s*(?:(=~|!~|!=|=)\s*({_QUOTED}))?\s*(?:,|$)", re.ASCII)
_ESCAPES = {"n": "\n", "\\": "\\", '"': '"', "'": "'"}
# These tell the parts of one histogram or summary apart, so its other parts lack them.
PART_LABELS = ("le", "quantile", "vmrange")


def unescaped(text: str) -> str:
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[0]), text) if "\\" in text else text


def escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")


def legacy(name: str) -> str:
    """As a server spells a name or a label for clients that know only letters, digits and underscores."""
    return re.sub(r"[^\w:]", "_", name, flags=re.ASCII)


class Selector:
    def __init__(self, text: str) -> None:
        wrong = ValueError(f"""{text!r} is not a selector; write it like 'requests_total{{code="200"}}'""")
        whole = _SELECTOR.fullmatch(text)
        if not whole:
            raise wrong
        self.text, names = text, [whole[1]] if whole[1] else []
        self.required_values: list[str] = []  # every series that matches has these among its labels
        self._matchers: list[tuple[str, re.Pattern[str], bool]] = []
        rest = (whole[2] or "").strip()
        while rest:
            if not (match := _MATCHER.match(rest)) or not (match[2] or match[1][0] in "'\""):
                raise wrong
            label, value = (
                unescaped(part[1:-1]) if part[:1] in "'\"" else part for part in (match[1], match[3] or "")
            )
            if not match[2] or (label, match[2]) == ("__name__", "="):
                names.append(value if match[2] else label)
            else:
                self._add(label, match[2], value)
            rest = rest[match.end() :]
        if len(names) != 1 or not names[0]:
            raise wrong
        self.name: str = names[0]

    def accepts(self, labels: Mapping[str, str]) -> bool:
        """As in Prometheus, a missing label is an empty one. A label may be in either spelling."""
        exact = all(label in labels for label, _, _ in self._matchers)
        respelled = {} if exact else {legacy(label): value for label, value in labels.items()}
        return all(
            bool(pattern.fullmatch(labels.get(label, respelled.get(legacy(label), "")))) == wanted
            for label, pattern, wanted in self._matchers
            if label in labels or label not in PART_LABELS
        )

    def _add(self, label: str, operator: str, value: str) -> None:
        try:
            pattern = re.compile(value if "~" in operator else re.escape(value), re.DOTALL)
        except (re.error, OverflowError, RecursionError) as error:
            raise ValueError(f"{value!r} is not a regular expression: {error}") from error
        self._matchers.append((label, pattern, "!" not in operator))
        if operator == "=" and value and label not in PART_LABELS:
            self.required_values.append(value)
