"""Matches the names that a configuration asks for to those in a file."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from offnominal.errors import DataError, listing, suggestion
from offnominal.recordings.notes import MissingColumn, MixedRows, quoted, some
from offnominal.recordings.tables.cells import key_of, split_unit, tidy


def told_apart(names: Sequence[str]) -> list[str]:
    """Two columns called `Flow` become `Flow#1` and `Flow#2`."""
    counts, seen = Counter(names), Counter[str]()
    apart = []
    for name in names:
        seen[name] += 1
        apart.append(f"{name}#{seen[name]}" if counts[name] > 1 else name)
    return apart


def shorter_keys(name: str) -> set[str]:
    """What else a column answers to: its name without a unit, a number or a trend's `ValueY`."""
    short = {split_unit(name)[0], re.sub(r"#\d+$|(?i:[ ._]value ?y?)$|^column_(?=\d+$)", "", name)}
    return set(map(key_of, short))


def match_names(wanted: Iterable[str], names: Sequence[str]) -> dict[str, str]:
    """The file's spelling of each wanted name."""
    exact, same, similar = set(names), defaultdict(list), defaultdict(list)
    for name in names:
        same[key_of(name)].append(name)
        for key in shorter_keys(name):
            similar[key].append(name)
    matches, missing = {}, []
    for name in dict.fromkeys(wanted):
        found = [tidy(name)] if tidy(name) in exact else same[key_of(name)] or similar[key_of(name)]
        if len(found) > 1:
            choices = listing(map(quoted, found[:6]))
            raise DataError(f"{quoted(name)} may be {choices}. Say which with the tag's `column:`.")
        if found:
            matches[name] = found[0]
        else:
            missing.append(name)
    for name in missing:
        if each := [other for other in names if key_of(other).endswith(f"/{key_of(name)}")]:
            raise DataError(
                f"has no column {quoted(name)}, but {some(each)}. Name one with the tag's `column:`; "
                "or if the file holds several machines, choose one with recording.machine."
            )
    if missing:
        taken = set(matches.values())
        shown = [quoted(name)[1:-1] for name in names if name not in taken]
        hints = [
            suggestion(name, shown).partition("Use ")[0].strip() if shown else "" for name in missing[:5]
        ]
        listed = [
            f"{quoted(name)}{f' ({hint})' if hint else ''}"
            for name, hint in zip(missing, hints, strict=False)
        ]
        more = [f"{len(missing) - 5} more"] if len(missing) > 5 else []
        refusal = MixedRows if any("/" in name for name in missing) else MissingColumn
        raise refusal(
            f"has no column {listing([*listed, *more])}. It has {some(list(names), 12)}. "
            "A tag's `column:` names its column. Remove a tag that nothing uses."
        )
    return matches
