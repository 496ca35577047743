"""From CUDA C++ to a card's machine code, by NVRTC. It needs neither a card nor a driver."""

from typing import Any, NamedTuple

from jaxteg.runtime.gpu.cuda import CudaError, bindings

_REPORT = "--ptxas-options=-v"  # of registers and spills


class Image(NamedTuple):
    code: bytes
    log: str


def _nvrtc(function: str, *arguments: object) -> Any:
    status, *results = getattr(bindings("nvrtc"), f"nvrtc{function}")(*arguments)
    if status:
        raise CudaError(f"nvrtc{function} gave {status.name}")
    return results[0] if len(results) == 1 else results


def _fetched(what: str, program: object) -> bytes:
    content = bytes(_nvrtc(f"Get{what}Size", program))
    _nvrtc(f"Get{what}", program, content)  # fills it in place
    return content


def nvrtc_version() -> str:
    return ".".join(map(str, _nvrtc("Version")))


def known_architecture(architecture: int) -> int:
    """The latest architecture that NVRTC knows and that such a card can run."""
    known = [supported for supported in _nvrtc("GetSupportedArchs") if supported <= architecture]
    if not known:
        raise CudaError(f"NVRTC {nvrtc_version()} no longer compiles for sm_{architecture}")
    return int(max(known))


def from_source(source: str, architecture: int) -> Image:
    """Compile CUDA C++. For a card newer than the compiler it gives PTX, which the driver finishes."""
    known = known_architecture(architecture)
    target, product = ("sm", "CUBIN") if known == architecture else ("compute", "PTX")
    options = [f"--gpu-architecture={target}_{known}".encode(), b"--std=c++17", _REPORT.encode()]
    program = _nvrtc("CreateProgram", source.encode(), b"jaxteg.cu", 0, [], [])
    try:
        (status,) = bindings("nvrtc").nvrtcCompileProgram(program, len(options), options)
        log = _fetched("ProgramLog", program).rstrip(b"\0").decode(errors="replace")
        if status:
            raise CudaError(f"NVRTC gave {status.name}: {log}")
        return Image(_fetched(product, program), log)
    finally:
        _nvrtc("DestroyProgram", program)
