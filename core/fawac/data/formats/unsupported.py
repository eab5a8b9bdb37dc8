"""Recognizes the common files that fawac does not read, and says how to convert each."""

import re

from fawac.files import encoding_of

_CAN = "Decode it with its DBC file, as cantools or asammdf can, and save the signals as CSV."

# A pattern for a file's first bytes, and what to say after its name.
_BINARY = {
    rb"\xa3\x95\x80": "is an ArduPilot log. Write a CSV file for each message that you need, with "
    "pymavlink: `mavlogdump.py --format csv --types ATT LOG.BIN > ATT.csv`. Give their folder.",
    rb"\x89MCAP0\r\n\x01.{8}(?!\x04\0\0\0ros2).": "is an MCAP file, but not of ROS 2. Read it with "
    "the `mcap` package, or export it from Foxglove, and save a CSV file for each topic.",
    rb"MDF {5}|UnFinMF ": "is an ASAM MDF file. Convert it with asammdf: "
    '`MDF("log.mf4").to_dataframe().to_parquet("log.parquet")`.',
    rb"WPILOG": "is a WPILib log (WPILOG). Export it as CSV, as AdvantageScope can.",
    rb"LOGG\x90\0\0\0": f"is a CAN log (BLF). {_CAN}",
    rb"TDSm": "is a LabVIEW TDMS file. Convert it with npTDMS: "
    '`TdmsFile.read("log.tdms").as_dataframe().to_parquet("log.parquet")`.',
    rb"\x80": "is a pickle, which is never loaded. Save the arrays as .npz.",
}
# The same for its first characters, in lower case.
_TEXT = {
    r"fmt, ?128, ?89": _BINARY[rb"\xa3\x95\x80"],
    r"\(\d+\.\d+\)\s+\S+\s+[\da-f]+(#|\s+\[\d+\])|v?can\d+\s+[\da-f]+\s+\[\d+\]": (
        f"is a CAN log (candump). {_CAN}"
    ),
    r"date .*\sbase (hex|dec)": f"is a CAN log (ASC). {_CAN}",
    r";\$fileversion": f"is a CAN log (TRC). {_CAN}",
    r"version https://git-lfs": "is a Git LFS pointer, not the data. Run `git lfs pull`.",
    r"<!doctype|<html": "is a web page, not the data. Download the raw file.",
}


def first_text(head: bytes) -> str:
    """Return a file's first bytes as text in lower case, from its first visible character."""
    return head.decode(encoding_of(head), errors="ignore").lstrip().lower()


def describe_unsupported(head: bytes) -> str | None:
    """Say what a file is and what to do, as in "is a pickle, ..."; None if it is none of these.

    Args:
        head: Its first bytes.
    """
    for magic, description in _BINARY.items():
        if re.match(magic, head, re.DOTALL):
            return description
    text = first_text(head)
    return next((said for start, said in _TEXT.items() if re.match(start, text, re.DOTALL)), None)
