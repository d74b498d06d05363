import numpy as np

def count_lines(data: bytes) -> int:
    """The line ends in some bytes: LF, CR LF, or CR alone."""

def line_offsets(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Where each line starts, and where it stops before its line end."""

def copy_lines(data: bytes, starts: np.ndarray, stops: np.ndarray, feeds: bool) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and the bytes of these spans end to end, with or without a line feed after each."""

def count_characters(data: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The characters in each of these UTF-8 strings, whose offsets run from 0 to the end of the data."""

def json_columns(
    data: bytes, keys: list[bytes], are_strings: list[bool], takes_others: bool, depth: int, commas: int
) -> tuple[int, list[tuple[np.ndarray, np.ndarray, np.ndarray | None]]] | None:
    """The number of rows in valid UTF-8, and for each key: its offsets or integers, which are not null, and its bytes.

    None unless each line is blank or one object that Python's json would take, with no lone surrogate, that nests
    no deeper and has no more commas than this. A key may come once in a row, with null or a string or an int64 as
    `are_strings` says, and other keys only with `takes_others`.
    """
