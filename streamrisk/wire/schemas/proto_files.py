"""Compiles Protobuf schemas with protoc. A registry may hold one as text, or already compiled and in base64."""

import re
import subprocess
import sys
from base64 import b64decode
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import grpc_tools  # noqa: F401  It brings protoc, so its absence must show at the start.
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError
from google.type import decimal_pb2

from streamrisk.wire.schemas.schema import SchemaText
from streamrisk.wire.text import decode_text, encode_text

_COMPILE_WITHIN = 60
# A registry knows these files without a reference, as it does those of Google.
_CONFLUENT = {
    "confluent/type/decimal.proto": """
        syntax = "proto3";
        package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }
    """,
    "confluent/meta.proto": """
        syntax = "proto3";
        package confluent;
        import "google/protobuf/descriptor.proto";
        message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }
    """
    + "".join(
        f"extend google.protobuf.{kind}Options {{ Meta {name}_meta = 1088; }}\n"
        for kind, name in zip(
            ("File", "Message", "Field", "Enum", "EnumValue"),
            ("file", "message", "field", "enum", "enum_value"),
            strict=True,
        )
    ),
}


def file_from_registry(schema: SchemaText) -> Any:
    """The schema's `FileDescriptor`. Raises `ValueError` if it is not valid."""
    files: dict[str, Any] = {}
    _add(schema, files)
    return _pool(files).FindFileByName(schema.name)


def file_from_path(path: Path) -> Any:
    """Reads a .proto file, whose imports are beside it, or a set of descriptors from protoc, whose last file counts."""
    data = path.read_bytes()
    if path.suffix.lower() in (".desc", ".pb", ".binpb", ".protoset"):
        try:
            compiled = list(FileDescriptorSet.FromString(data).file)
        except DecodeError as error:
            raise ValueError(str(error)) from None
    else:
        compiled = _protoc(path.name, decode_text(data), {}, path.resolve().parent)
    if not compiled:
        raise ValueError("it is empty")
    files: dict[str, Any] = {}
    for file in compiled:
        _add_compiled(file, files)
    return _pool(files).FindFileByName(compiled[-1].name)


def _add(schema: SchemaText, files: dict[str, Any]) -> None:
    """`files` stays in an order in which each file follows those that it imports."""
    if schema.name in files:
        return
    for reference in schema.references:
        _add(reference, files)
    compiled = None
    with suppress(ValueError, DecodeError):
        compiled = [FileDescriptorProto.FromString(b64decode(schema.text, validate=True))]
        compiled[0].name = schema.name
    for file in compiled or _protoc(schema.name, schema.text, files):
        _add_compiled(file, files)


def _add_compiled(file: Any, files: dict[str, Any]) -> None:
    for name in file.dependency:
        if name not in files:
            _add_compiled(_built_in(name), files)
    files.setdefault(file.name, file)


def _built_in(name: str) -> Any:
    if name in _CONFLUENT:
        return _protoc(name, _CONFLUENT[name], {})[-1]
    if name.startswith(("google/protobuf/", "google/type/")):
        with suppress(ImportError):
            module = import_module(name.removesuffix(".proto").replace("/", ".") + "_pb2")
            return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    raise ValueError(f'it imports "{name}", which is missing')


def _pool(files: dict[str, Any]) -> Any:
    pool = DescriptorPool()
    try:
        for file in files.values():
            pool.AddSerializedFile(file.SerializeToString())
    except TypeError as error:
        raise ValueError(str(error)) from None
    return pool


def _protoc(name: str, text: str, known: dict[str, Any], beside: Path | None = None) -> list[Any]:
    """Returns the compiled file last, after all that it imports."""
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        # The name is the registry's to choose, so it is not used as a path.
        (folder / "schema.proto").write_bytes(encode_text(text))
        (folder / "known").write_bytes(FileDescriptorSet(file=known.values()).SerializeToString())
        for other, source in _CONFLUENT.items():
            (folder / "confluent-files" / other).parent.mkdir(parents=True, exist_ok=True)
            (folder / "confluent-files" / other).write_text(source)
        command = [sys.executable, "-m", "grpc_tools.protoc", "--include_imports", "--descriptor_set_out=compiled"]
        command += [f"--proto_path={each}" for each in _import_paths(beside)]
        command += [*["--descriptor_set_in=known"] * bool(known), "schema.proto"]
        try:
            done = subprocess.run(
                command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=_COMPILE_WITHIN
            )
        except subprocess.TimeoutExpired:
            raise ConnectionError(f'protoc did not finish compiling "{name}".') from None
        if done.returncode < 0:
            raise ConnectionError(f'protoc was stopped while it compiled "{name}".')
        if done.returncode:
            lines = done.stderr.decode(errors="replace").splitlines()
            faults = [line for line in lines if re.match(r"\S+\.proto:", line)] or lines[-1:]
            raise ValueError(" ".join(faults[:3]).replace("schema.proto", name)[:300])
        compiled = list(FileDescriptorSet.FromString((folder / "compiled").read_bytes()).file)
    compiled[-1].name = name
    return compiled


def _import_paths(beside: Path | None) -> Iterator[str]:
    yield from (".", *([str(beside)] if beside else []), "confluent-files")
    yield f"google/type={Path(decimal_pb2.__file__).parent}"
