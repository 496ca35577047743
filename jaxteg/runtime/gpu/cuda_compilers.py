"""From CUDA C++ to a card's machine code, by NVRTC. It needs neither a card nor a driver."""

from typing import NamedTuple

from jaxteg.runtime.gpu.cuda import CudaError, bindings, call

_REPORT = "--ptxas-options=-v"  # of registers and spills


class Image(NamedTuple):
    code: bytes
    log: str


def _fetched(what: str, program: object) -> bytes:
    """A product of a compiled program. `what` is NVRTC's name for it: CUBIN, PTX or ProgramLog."""
    content = bytes(call(f"nvrtcGet{what}Size", program))
    call(f"nvrtcGet{what}", program, content)  # fills it in place
    return content


def nvrtc_version() -> str:
    return ".".join(map(str, call("nvrtcVersion")))


def known_architecture(architecture: int) -> int:
    """The latest architecture that NVRTC knows and that such a card can run."""
    known = [supported for supported in call("nvrtcGetSupportedArchs") if supported <= architecture]
    if not known:
        raise CudaError(f"NVRTC {nvrtc_version()} no longer compiles for sm_{architecture}")
    return int(max(known))


def from_source(source: str, architecture: int) -> Image:
    """Compile CUDA C++. For a card newer than the compiler it gives PTX, which the driver finishes."""
    known = known_architecture(architecture)
    target, product = ("sm", "CUBIN") if known == architecture else ("compute", "PTX")
    options = [f"--gpu-architecture={target}_{known}".encode(), b"--std=c++17", _REPORT.encode()]
    program = call("nvrtcCreateProgram", source.encode(), b"jaxteg.cu", 0, [], [])
    try:
        (status,) = bindings("nvrtc").nvrtcCompileProgram(program, len(options), options)
        log = _fetched("ProgramLog", program).rstrip(b"\0").decode(errors="replace")
        if status:
            raise CudaError(f"NVRTC gave {status.name}: {log}")
        return Image(_fetched(product, program), log)
    finally:
        call("nvrtcDestroyProgram", program)
