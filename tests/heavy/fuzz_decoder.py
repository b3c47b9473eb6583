"""Coverage-guided fuzzing of all that reads a peer's bytes. `make fuzz` runs it under a memory cap."""

import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["wattmesh_protocol", "wattmesh_orchestrator", "wattmesh_node"]):
    from tests.protocol.decoding import take_in
    from tests.protocol.samples import messages
    from wattmesh_protocol.codec import encode_frame

if __name__ == "__main__":
    corpus = Path(sys.argv[1])
    corpus.mkdir(exist_ok=True)
    for name, message in messages().items():
        (corpus / name).write_bytes(encode_frame(message))
        (corpus / f"{name} alone").write_bytes(getattr(message, "statement", b""))
    atheris.Setup(sys.argv, take_in)
    atheris.Fuzz()
