"""Which utterances are held out for validation and test."""

from collections.abc import Collection, Mapping
from itertools import zip_longest

from ldmtorch._files import StrPath
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.names import Listed, read_file_list

Held = int | StrPath | None


def read_lists(
    file_list: StrPath | None, validation: Held, test: Held, problems: list[str]
) -> dict[str, dict[str, Listed]]:
    """The file-id lists that were given, as `all`, `validation` and `test`."""
    for split, size in (("validation", validation), ("test", test)):
        if isinstance(size, int) and size < 0:
            raise InputError(f"{split} must not be negative, got {size}")
    given = {"all": file_list, "validation": validation, "test": test}
    return {
        key: read_file_list(path, problems) for key, path in given.items() if not isinstance(path, int | None)
    }


def check_apart(lists: Mapping[str, Mapping[str, Listed]]) -> None:
    """Refuse an utterance that is held out for both."""
    InputError.raise_any(
        f"{entry.place}: {name} is in the validation list too"
        for name, entry in lists.get("test", {}).items()
        if name in lists.get("validation", {})
    )


def split_speakers(
    names: Mapping[str, list[str]], validation: Held, test: Held, lists: Mapping[str, Collection[str]]
) -> dict[str, list[str]]:
    """Split the `names` of each speaker by themselves.

    Speakers take turns in each split, so that its first so many utterances have some of each.
    """
    parts = []
    for speaker, own in names.items():
        try:
            parts.append(split_names(own, validation, test, lists))
        except InputError as error:
            raise InputError(f"speaker {speaker}: {error}" if speaker else str(error)) from None
    return {
        split: [name for turn in zip_longest(*(part[split] for part in parts)) for name in turn if name]
        for split in parts[0]
    }


def split_names(
    names: list[str], validation: Held, test: Held, lists: Mapping[str, Collection[str]]
) -> dict[str, list[str]]:
    """Hold out the listed names, or else the last ones: by default 5% for each split, from 1 to 100."""
    present = set(names)
    held = {
        split: [name for name in lists.get(split, ()) if name in present] for split in ("validation", "test")
    }
    taken = {*held["validation"], *held["test"]}
    rest = [name for name in names if name not in taken]
    default = min(max(len(names) // 20, 1), 100) if len(names) >= 3 else 0
    sizes = {
        split: len(held[split]) if split in lists else size if isinstance(size, int) else default
        for split, size in (("test", test), ("validation", validation))
    }
    if sum(sizes.values()) >= len(names):
        raise InputError(
            f"{sizes['validation']} validation and {sizes['test']} test utterances "
            f"leave none of the {len(names)} for training"
        )
    for split, size in sizes.items():
        if split not in lists:
            rest, held[split] = rest[: len(rest) - size], rest[len(rest) - size :]
    return {"train": rest, **held}
