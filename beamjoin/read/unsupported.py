"""Inputs that are known but cannot be read, each with the way to convert it."""

from __future__ import annotations

from typing import NamedTuple


class _Known(NamedTuple):
    """A format that is recognised but not read, with the way to convert it."""

    what: str
    advice: str
    extensions: str
    magic: tuple[bytes, ...] = ()


_TO_PARQUET = ".to_parquet('data.parquet')"
_KNOWN = (
    _Known(
        "a pickle, which is never loaded",
        "load it yourself, and save it as .npy or Parquet",
        ".pkl .pickle .joblib",
        (b"\x80\x02", b"\x80\x03", b"\x80\x04\x95", b"\x80\x05\x95"),
    ),
    _Known("a pickle of PyTorch's, which is never loaded", "use numpy.save('data.npy', torch.load(path))", ".pt .pth"),
    _Known("a safetensors file", "use numpy.save('data.npy', safetensors.numpy.load_file(path)[name])", ".safetensors"),
    _Known("an HDF5 file", "use numpy.save('data.npy', h5py.File(path)[name])", ".h5 .hdf5 .h5ad", (b"\x89HDF",)),
    _Known("a MATLAB file", "use numpy.save('data.npy', scipy.io.loadmat(path)[name])", ".mat", (b"MATLAB 5.0",)),
    _Known("a file of raw vectors", "load it with numpy.fromfile, and use numpy.save", ".fvecs .ivecs .bvecs .fbin"),
    _Known("a Matrix Market file", "use scipy.sparse.save_npz('data.npz', scipy.io.mmread(path))", ".mtx"),
    _Known("an ORC file", f"use pandas.read_orc(path){_TO_PARQUET}", ".orc"),
    _Known("an Avro file", "use polars.read_avro(path).write_parquet('data.parquet')", ".avro", (b"Obj\x01",)),
    _Known("a Feather file of version 1", f"use pandas.read_feather(path){_TO_PARQUET}", "", (b"FEA1\0",)),
    _Known(
        "a database",
        f"export a table, as with pandas.read_sql(query, connection){_TO_PARQUET}",
        ".sqlite .sqlite3 .db .duckdb",
        (b"SQLite format 3\0",),
    ),
    _Known("a file of Stata, SAS or SPSS", "load it with pandas, and use to_parquet", ".dta .sas7bdat .sav"),
    _Known("a file of R's", "use arrow::write_parquet in R", ".rds .rdata .rda"),
    _Known("an XML file", f"use pandas.read_xml(path){_TO_PARQUET}, or pass --format documents", ".xml"),
    _Known(
        "a file of shapes or tracks", "export a CSV file of its points, and pass --curve-by", ".shp .gpx .kml .gpkg"
    ),
    _Known("a file of molecules", "compute fingerprints with RDKit, and save them as .npy", ".sdf .mol .mol2"),
    _Known("a formatted document", "extract its text, and pass --format documents", ".pdf .doc .docx", (b"%PDF-",)),
    _Known("an image", "compute hashes or embeddings, and save them as .npy", ".jpg .jpeg .png .webp"),
    _Known("a kind of workbook that cannot be read", "save it as .xlsx or CSV", ".xls .xlsb .ods .numbers"),
    _Known("compressed with LZ4, Snappy or Brotli", "unpack it, or use gzip or zstd", ".lz4 .snappy .br"),
    _Known("an archive", "unpack it first", ".zip .tar .tgz .7z .rar", (b"PK\x03\x04",)),
)


def refusal(extension: str = "", start: bytes = b"") -> str | None:
    """What a file with this extension or these first bytes is, and what to do about it."""
    for known in _KNOWN:
        if extension in known.extensions.split() or start.startswith(known.magic):
            return f"{known.what}; {known.advice}"
    return None
