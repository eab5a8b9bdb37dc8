"""Finds the definition of each type in a bag by itself, so that a bad one affects no other."""

from functools import cache, lru_cache
from typing import Any

from rosbags.interfaces import Connection, MessageDefinitionFormat, Nodetype
from rosbags.typesys import (
    Stores,
    TypesysError,
    get_types_from_idl,
    get_types_from_msg,
    get_typestore,
)

from fawac.data.formats.message_files import FindMessage

IDL_SEPARATOR = "=" * 80 + "\nIDL: "
WHERE_TO_PUT_IT = (
    "Put its .msg file beside the bag, or name its package's folder in the map: "
    'message_definitions = ["src/my_msgs"].'
)


class UndefinedTypeError(Exception):
    """A type has no definition that can be used. The message says which, and what to do."""


def typestore_for(connection: Connection, find_message: FindMessage) -> Any:
    """Return a rosbags type store that can decode a connection's messages.

    A definition is taken from the bag; else from ROS 2 Humble's own; else from a `.msg` file.

    Raises:
        UndefinedTypeError: Its type, or one that it is made of, has none.
    """
    stored = connection.msgdef
    is_idl = stored.format == MessageDefinitionFormat.IDL
    types = dict(_parse(stored.data, connection.msgtype, is_idl))
    is_stored = connection.msgtype in types

    needed = [connection.msgtype]
    for name in needed:  # It grows as it goes.
        if name not in types:
            types[name] = _standard_types().get(name) or _from_file(name, find_message)
        needed += [part for part in _parts_of(types[name]) if part not in needed]

    store = _store_of(_Types({name: types[name] for name in needed}))
    has_digest = connection.digest.startswith("RIHS01_")
    if has_digest and not is_stored and store.hash_rihs01(connection.msgtype) != connection.digest:
        raise UndefinedTypeError(
            f"the definition of {connection.msgtype} that was found is not the one that it was "
            "recorded with. Replace its .msg file, and those of its fields' types, with the "
            "versions that the robot ran."
        )
    return store


@cache
def _standard_types() -> dict[str, Any]:
    """Return the definitions for bags from before ROS 2 Iron, which hold none."""
    return dict(get_typestore(Stores.ROS2_HUMBLE).fielddefs)


@lru_cache(maxsize=1024)
def _parse(text: str, message_type: str, is_idl: bool) -> dict[str, Any]:
    """Return the types that a definition holds; none if it is empty or not valid."""
    try:
        if not is_idl:
            return dict(get_types_from_msg(text, message_type)) if text.strip() else {}
        first, *others = text.split(IDL_SEPARATOR)
        parts = [each.partition("\n")[2] for each in others] or [first]
        return {name: each for part in parts for name, each in get_types_from_idl(part).items()}
    except (TypesysError, AssertionError):
        return {}


def _from_file(name: str, find_message: FindMessage) -> Any:
    text = find_message(name)
    if text is None:
        raise UndefinedTypeError(f"the bag has no definition of {name}. {WHERE_TO_PUT_IT}")
    if not (types := _parse(text.replace("\r\n", "\n"), name, False)):
        raise UndefinedTypeError(f"the .msg file of {name} is no valid definition. Repair it.")
    return types[name]


def _parts_of(definition: Any) -> list[str]:
    """Return the message types that a definition's fields have."""
    _, fields = definition
    parts = []
    for _, (kind, detail) in fields:
        if kind in (Nodetype.ARRAY, Nodetype.SEQUENCE):
            (kind, detail), _ = detail
        if kind == Nodetype.NAME:
            parts.append(detail)
    return parts


class _Types(dict[str, Any]):
    """Definitions by name, which can be a cache's key."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(repr(self))


@lru_cache(maxsize=1024)
def _store_of(types: _Types) -> Any:
    """Return a store of these types. It is cached, since it compiles a decoder for each."""
    store = get_typestore(Stores.EMPTY)
    try:
        store.register(types)
    except TypesysError as error:
        raise UndefinedTypeError(f"its definition is not valid ({error}).") from None
    return store
