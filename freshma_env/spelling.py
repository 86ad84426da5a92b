"""Parse IDs, parameter names and values as people type them, and print text in any encoding."""

import dataclasses
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from freshma_env.errors import FreshmaError
from freshma_env.registry import ENTRIES, find_entry

_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+")
_SYMBOL = re.compile(r"\(([^ ()]{1,6})\)")
_SCALES = {"k": 10**3, "K": 10**3, "M": 10**6, "G": 10**9}
TYPES_OF_OPTIONS = {"observation": str, "max_states": int, "horizon": int, "discount": float, "start": dict}
_PLAIN = {
    **{"∞": "inf", "±": "+/-", "–": "-", "−": "-", "×": "x", "≤": "<=", "≥": ">=", "≈": "~", "†": "+", "‡": "#"},
    **{"━": "-", "─": "-", "’": "'", "λ": "lambda"},
}


def _in_ascii(character: str) -> str:
    greek = re.fullmatch(r"GREEK SMALL LETTER (\w+)", unicodedata.name(character, ""))
    bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _PLAIN.get(character) or (greek[1].lower() if greek else bare or ascii(character)[1:-1])


def printable(text: str, encoding: str | None) -> str:
    """The text, with whatever the encoding lacks spelt out in ASCII."""
    return "".join(each if each.encode(encoding or "utf-8", "ignore") else _in_ascii(each) for each in text)


def full_id(typed: str) -> str:
    """The ID that "xd" or "XD-v0" can only mean. Anything else is checked as it stands."""
    module, colon, name = typed.strip().rpartition(":")
    forms = {
        known: {re.sub(cut, "", known).lower() for cut in ("^$", "^.*/", r"-v\d+$", r"^.*/|-v\d+$")}
        for known in ENTRIES
    }
    meant = [known for known in ENTRIES if name.lower().replace("_", "-") in forms[known]]
    if len(meant) > 1 and name not in ENTRIES:
        raise FreshmaError(f"{typed!r} could be {' or '.join(meant)}. Give the whole ID.")
    env_id = module + colon + (meant[0] if len(meant) == 1 else name)
    find_entry(env_id)
    return env_id


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] in "\"'“‘" and text[-1] in "\"'”’" else text


def _from_text(text: str) -> Any:
    """A number, a list with or without brackets, JSON, or else the text itself."""
    text = _unquoted(text)
    for convert in (int, float, json.loads):
        try:
            return convert(text.replace("−", "-"))
        except ValueError:
            pass
    if "," in text and not text.lower().endswith(".json"):
        return [_from_text(item) for item in text.strip("[]()").split(",") if item.strip()]
    return {"none": None, "true": True, "false": False}.get(text.lower(), text)


def table_from_text(text: str) -> dict[str, Any] | None:
    """From "a=1, b=2", or the same with colons, quotes and braces. None if it is no such text."""
    plain = re.sub(r"""[{}"']""", "", text)
    pairs = [re.fullmatch(r"\s*(\w+)\s*[=:](.+)", each) for each in re.split(r",(?=\s*\w+\s*[=:])", plain)]
    if not all(pairs):
        return None
    table: dict[str, Any] = {}
    for name, value in (pair.groups() for pair in pairs if pair):
        if name in table:
            raise FreshmaError(f"{name} is given twice. Keep one.")
        table[name] = value.strip()
    return table


def comma_hint(text: str) -> str:
    if _THOUSANDS.fullmatch(text):
        return f"Write thousands without a comma, as in {text.replace(',', '')}, and decimals with a point."
    return f"Write decimals with a point, as in {text.replace(',', '.')}."


def number(name: str, value: Any, whole: bool = False) -> Any:
    """The one number that a value spells. Anything else comes back for the parameter's own check to refuse."""
    if isinstance(value, str):
        text = _unquoted(value)
        if whole and _THOUSANDS.fullmatch(text):
            return int(text.replace(",", ""))
        if _DECIMAL_COMMA.fullmatch(text):
            hint = "It must be an integer." if whole else comma_hint(text)
            raise FreshmaError(f"{name}={text} is not one number, since a comma is no decimal point here. {hint}")
        scaled = re.fullmatch(r"(\d+\.?\d*)([kKMG])", text) if whole else None
        value = round(float(scaled[1]) * _SCALES[scaled[2]], 6) if scaled else _from_text(text)
    return int(value) if whole and isinstance(value, float) and math.isfinite(value) and value % 1 == 0 else value


def _letters(name: str) -> str:
    return re.sub(r"[-_ ]", "", printable(name, "ascii"))


class Spelling:
    """The parameters of a dataclass as people write them: by name or by the symbol in their meaning."""

    def __init__(self, kind: Any, more: Mapping[str, type] | None = None) -> None:
        fields = dataclasses.fields(kind)
        self.types = {k: str(v) for k, v in (more or {}).items()} | {field.name: str(field.type) for field in fields}
        self.symbols = {
            field.name: found[1] for field in fields if (found := _SYMBOL.search(field.metadata.get("meaning", "")))
        }

    @classmethod
    def of_environment(cls, env_id: str) -> "Spelling":
        return cls(find_entry(env_id)[1].model_type(), TYPES_OF_OPTIONS)

    def name(self, typed: str) -> str:
        """An unknown name comes back as it is."""
        if typed in self.types:
            return typed
        # A symbol's case matters: n is not N.
        meant = [name for name, symbol in self.symbols.items() if _letters(symbol) == _letters(typed)]
        meant = meant or [name for name in self.types if _letters(name).lower() == _letters(typed).lower()]
        return meant[0] if len(meant) == 1 else typed

    def _kinds(self, name: str) -> set[str]:
        return set(re.findall(r"\w+", self.types.get(name, "")))

    def takes_list(self, name: str) -> bool:
        return bool(self._kinds(name) & {"tuple", "list", "Sequence", "ndarray", "NDArray"})

    def value(self, name: str, typed: Any) -> Any:
        kinds = self._kinds(name)
        if kinds & {"int", "float"} and "str" not in kinds and not self.takes_list(name):
            return number(name, typed, whole="float" not in kinds)
        if kinds - {"class"} == {"str"} and isinstance(typed, str):
            return _unquoted(typed)
        value = _from_text(typed) if isinstance(typed, str) else typed
        may_be_table = kinds & {"Mapping", "dict"} and isinstance(typed, str) and not typed.lstrip().startswith("[")
        if may_be_table and not isinstance(value, dict) and (table := table_from_text(typed)):
            return {key: number(f"{name}.{key}", text) for key, text in table.items()}
        if isinstance(value, list):
            return [_from_text(item) if isinstance(item, str) else item for item in value]
        return value

    def names(self, pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
        named: dict[str, Any] = {}
        for typed, value in pairs:
            if (name := self.name(typed)) in named:
                raise FreshmaError(f"{name} is given twice. Keep one.")
            named[name] = value
        return named

    def values(self, pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
        return {name: self.value(name, value) for name, value in self.names(pairs).items()}
