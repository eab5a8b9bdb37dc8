"""Finds the `.msg` files that define a robot's own types, for bags that hold no definitions."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from fawac.errors import ConfigError
from fawac.files import decode

# Only so deep, since a bag may lie in a home folder.
NEARBY_PATTERNS = ("*.msg", "*/*.msg", "*/msg/*.msg", "*/*/msg/*.msg")

# Returns the definition of a type such as "rover_msgs/msg/State", or None.
FindMessage = Callable[[str], str | None]


class MessageFiles:
    """Searches each folder once, however many bags ask.

    Args:
        named: The files and folders that the map names, which come first.

    Raises:
        ConfigError: One of them does not exist.
    """

    def __init__(self, named: Sequence[str] = ()) -> None:
        self._named = [Path(each).expanduser() for each in named]
        self._files: dict[Path, dict[str, list[Path]]] = {}  # By folder, then by a type's name.
        for path in self._named:
            if not path.exists():
                raise ConfigError(f"The map's `message_definitions` names {path}, which is absent.")

    def find(self, bag: Path, message_type: str) -> str | None:
        """Return a type's definition, from the map's paths or from beside the bag; or None."""
        package = message_type.partition("/")[0]
        name = message_type.rpartition("/")[2]
        bag = bag.absolute()
        for place in (*self._named, bag, *bag.parents[:2]):
            files = self._files_in(place)[name]
            # In `other_msgs/msg/State.msg`, the folder says that it is another package's.
            found = [each for each in files if _package_of(each) == package] or [
                each for each in files if each.parent.name != "msg" or place in each.parents[:2]
            ]
            if found:
                return decode(found[0].read_bytes())
        return None

    def _files_in(self, place: Path) -> dict[str, list[Path]]:
        if place not in self._files:
            patterns = ("**/*.msg",) if place in self._named else NEARBY_PATTERNS
            files = [place] if place.suffix == ".msg" else []
            files += [each for pattern in patterns for each in sorted(place.glob(pattern))]
            self._files[place] = defaultdict(list)
            for file in files:
                self._files[place][file.stem].append(file)
        return self._files[place]


def _package_of(file: Path) -> str:
    return (file.parent.parent if file.parent.name == "msg" else file.parent).name
