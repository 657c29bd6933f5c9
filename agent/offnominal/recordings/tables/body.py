"""Tells rows of data from the lines around them, by the kinds of their cells."""

from itertools import islice, zip_longest

from offnominal.recordings.tables.cells import TIME_KINDS, Kind


def has_data(kinds: list[Kind]) -> bool:
    return Kind.NUMBER in kinds or Kind.DATE in kinds or Kind.CLOCK in kinds


def profile_of(rows: list[list[Kind]], width: int) -> list[Kind]:
    """What each column holds. Text among numbers is how historians spell a bad value."""
    profile = []
    for kinds in islice(zip_longest(*rows, [Kind.EMPTY] * width, fillvalue=Kind.EMPTY), width):
        filled = len(kinds) - kinds.count(Kind.EMPTY)
        if times := [kind for kind in TIME_KINDS if kind in kinds and kinds.count(kind) * 3 >= filled]:
            profile.append(times[0])
        elif Kind.NUMBER in kinds:
            profile.append(Kind.NUMBER)
        else:
            profile.append(Kind.TEXT if filled else Kind.EMPTY)
    return profile


def first_like_the_body(kinds: list[list[Kind]]) -> int:
    body = [row for row in kinds if has_data(row)]
    body = body[len(body) // 2 :]
    profile = profile_of(body, max(map(len, body), default=0))
    numbers = [at for at, kind in enumerate(profile) if kind == Kind.NUMBER]
    times = [at for at, kind in enumerate(profile) if kind in TIME_KINDS]

    def has(row: list[Kind], places: list[int]) -> int:
        return sum(at < len(row) and row[at] == profile[at] for at in places)

    def keyed(row: list[Kind]) -> bool:
        # A line such as `Exported, 12/03/2025` has its date in another place, or has too few cells.
        if times:
            return has(row, times) > 0 and all(row[at] != Kind.TEXT for at in times if at < len(row))
        if profile[:1] == [Kind.EMPTY] and row[:1] == [Kind.TEXT]:
            return False
        return has(row, numbers[:1]) > 0 or (has(row, numbers) > 0 and row[numbers[0]] == Kind.EMPTY)

    filled = [i for i, row in enumerate(kinds) if any(kind != Kind.EMPTY for kind in row)]
    for place, i in enumerate(filled):
        following = [keyed(kinds[j]) for j in filled[place + 1 : place + 4]]
        full = has(kinds[i], numbers) * 2 >= len(numbers) or (times and has(kinds[i], numbers))
        if keyed(kinds[i]) and (full or all(following)) and (all(following[:1]) or place == len(filled) - 2):
            while place and keyed(kinds[filled[place - 1]]):
                place -= 1
            return filled[place]
    return next((i for i in filled if keyed(kinds[i])), len(kinds))
