"""HTML and SVG in which any string is text. Only `tag` makes markup."""

from html import escape


class Markup(str):
    """A string that is already escaped."""


def tag(name: str, /, *children: str, **attributes: object) -> Markup:
    """Returns an element. In an attribute's name, `_` stands for `-` and is dropped at the end.

    >>> print(tag("td", "n < 3", tag("b", "&"), class_="wide"))
    <td class="wide">n &lt; 3<b>&amp;</b></td>
    """
    opening = name
    for key, value in attributes.items():
        shown = f"{value:.1f}" if isinstance(value, float) else str(value)
        opening += f' {key.rstrip("_").replace("_", "-")}="{escape(shown)}"'
    inside = "".join(child if isinstance(child, Markup) else escape(child) for child in children)
    return Markup(f"<{opening}>{inside}</{name}>")
