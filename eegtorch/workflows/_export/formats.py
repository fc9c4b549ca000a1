"""How a traced program is written in each format, and read back as its users will read it."""

import json
import logging
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.export import ExportedProgram
from torch.utils._pytree import tree_leaves, tree_map_only

from eegtorch._errors import InputError, import_extra
from eegtorch._wording import one_line

Loaded = Callable[..., Any]
_OPSET = 18
_CHATTY = ("torch.onnx", "torch._inductor", "torch.utils.cpp_extension", "onnxscript", "onnx_ir")


class Names(NamedTuple):
    """Of a program's inputs and outputs, one for each tensor."""

    inputs: Sequence[str]
    outputs: Sequence[str]


@contextmanager
def _quietly() -> Iterator[None]:
    """PyTorch's exporters tell of their own affairs, and the result is checked anyway."""
    loggers = [logging.getLogger(name) for name in _CHATTY]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return one_line(re.sub(r"\x1b\[\d+m", "", str(error)))[:300]


class Pt2:
    """A ``torch.export`` archive."""

    for_onnx = False

    def __init__(self, description: Any, device: torch.device) -> None:
        self.description, self.device = json.dumps(description), device

    def laid_out(self, x: Tensor) -> Tensor:
        """The first step of each program."""
        return x

    def write(self, program: ExportedProgram, path: Path, names: Names) -> Loaded:
        with path.open("w+b") as file:
            torch.export.save(program, file, extra_files={"export.json": self.description})
            file.seek(0)
            return torch.export.load(file).module()


class Onnx(Pt2):
    """One file with its weights, in standard operators."""

    for_onnx = True

    def __init__(self, description: Any, device: torch.device) -> None:
        super().__init__(description, device)
        import_extra("onnxscript", "onnx", "format=onnx")
        self.runtime = import_extra("onnxruntime", "onnx", "format=onnx")

    def _converted(self, program: ExportedProgram, names: Names) -> Any:
        converted: Any = torch.onnx.export(
            program,
            input_names=names.inputs,
            output_names=names.outputs,
            opset_version=_OPSET,
            dynamo=True,
            verbose=False,
            optimize=False,
        )
        # The full optimiser takes a small floor for zero and drops it.
        from onnxscript import optimizer

        optimizer.fold_constants(converted.model)
        optimizer.remove_unused_nodes(converted.model)
        for node in converted.model.graph:
            node.metadata_props.clear()  # stack traces, with the paths of this machine
        converted.model.graph.metadata_props.clear()
        converted.model.metadata_props["export.json"] = self.description
        return converted

    def write(self, program: ExportedProgram, path: Path, names: Names) -> Loaded:
        options = self.runtime.SessionOptions()
        options.log_severity_level = 3
        self.runtime.disable_telemetry_events()
        try:
            with _quietly():
                self._converted(program, names).save(path, external_data=False)
            session = self.runtime.InferenceSession(path, options, ["CPUExecutionProvider"])
        except OSError:
            raise
        except Exception as error:  # ONNX Runtime's errors have no common class.
            raise InputError(
                f"{path.name} cannot be made, as ONNX or its runtime lacks a step "
                f"({_cause(error)}); export as pt2 or aoti instead."
            ) from error

        def run(*inputs: Any) -> Any:
            arrays = [x.numpy() for x in tree_leaves(inputs)]
            results = session.run(None, dict(zip(names.inputs, arrays, strict=True)))
            outputs = dict(zip(names.outputs, map(torch.from_numpy, results), strict=True))
            return outputs if len(outputs) > 1 else outputs[names.outputs[0]]

        return run


class Aoti(Pt2):
    """Machine code from AOTInductor, for the device and the kind of processor that made it."""

    def laid_out(self, x: Tensor) -> Tensor:
        """Compiled code would misread a view, such as windows cut from a signal, without an error.

        It drops a plain ``contiguous``, but leaves this copy to PyTorch, which heeds the strides.
        """
        return torch.ops.aten.replication_pad1d_backward(x, x, [0, 0])

    def write(self, program: ExportedProgram, path: Path, names: Names) -> Loaded:
        from torch._inductor import aoti_compile_and_package, aoti_load_package
        from torch.export.passes import move_to_device_pass

        if self.device.type != "cpu":
            program = move_to_device_pass(program, self.device)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder, _quietly():
            package = Path(folder, f"{path.stem}.pt2")  # It writes under no other ending.
            try:
                aoti_compile_and_package(program, package_path=str(package))
            except RuntimeError as error:
                raise InputError(
                    f"AOTInductor cannot compile {path.name} ({_cause(error)}). It needs a C++ "
                    "compiler; format=pt2 does not."
                ) from error
            with package.rename(path).open("rb") as file:
                compiled = aoti_load_package(file)

        def run(*inputs: Any) -> Any:
            try:
                outputs = compiled(*tree_map_only(Tensor, lambda x: x.to(self.device), inputs))
            except RuntimeError as error:
                raise InputError(
                    f"AOTInductor cannot run {path.name} ({_cause(error)}); export as pt2 instead."
                ) from error
            return tree_map_only(Tensor, Tensor.cpu, outputs)

        return run


FORMATS: dict[str, type[Pt2]] = {"pt2": Pt2, "onnx": Onnx, "aoti": Aoti}
