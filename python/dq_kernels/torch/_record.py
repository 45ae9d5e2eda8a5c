import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file

from .._library import DqError
from ._modules import linear_features


class _Sample:
    """An even sample of one layer's tokens, however many it sees: those that drew the lowest numbers."""

    def __init__(self, size: int, generator: torch.Generator) -> None:
        self.size = size
        self.generator = generator
        self.draws = torch.empty(0, dtype=torch.float64, device="cpu")
        self.tokens: torch.Tensor | None = None

    def add(self, module: torch.nn.Module, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
        x = (*arguments, *options.values())[0].detach()
        tokens = x.reshape(-1, x.shape[-1])
        known = len(self.draws)
        drawn = torch.rand(len(tokens), dtype=torch.float64, device="cpu", generator=self.generator)
        draws = torch.cat([self.draws, drawn])
        chosen = draws.topk(min(self.size, len(draws)), largest=False).indices.sort().values
        entering = chosen[chosen >= known] - known
        if len(entering) == 0:
            return
        # Indexing copies, so the model may overwrite its tensor.
        new = tokens[entering.to(tokens.device)].cpu()
        self.tokens = new if self.tokens is None else torch.cat([self.tokens[chosen[chosen < known]], new])
        self.draws = draws[chosen]


@contextmanager
def record_inputs(
    model: torch.nn.Module, path: str | os.PathLike[str], *, tokens: int = 2048, seed: int = 0
) -> Iterator[None]:
    """While the block runs, samples up to `tokens` inputs of each linear layer, for `quantize --calibration`.

    They are written to `path` when the block ends, unless it raises.
    """
    if not isinstance(tokens, int) or tokens < 1:
        raise DqError("DQ_INVALID_ARGUMENT", f"tokens must be a whole number from 1, got {tokens!r}")
    generator = torch.Generator("cpu").manual_seed(seed)
    samples: dict[str, _Sample] = {}
    with ExitStack() as cleanup:
        # First, so that a path that cannot be written is known before a long run.
        if Path(path).is_dir():
            raise IsADirectoryError(path)
        folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix=".dq-", dir=Path(path).parent))
        for name, module in model.named_modules():
            if linear_features(module) is not None:
                samples[name] = _Sample(tokens, generator)
                cleanup.enter_context(module.register_forward_pre_hook(samples[name].add, with_kwargs=True))
        yield
        seen = {f"{name}.input": sample.tokens for name, sample in samples.items() if sample.tokens is not None}
        if not seen:
            raise DqError("DQ_EMPTY_CALIBRATION", "no linear layer of the model ran inside the block")
        save_file(seen, Path(folder, "inputs"))
        os.replace(Path(folder, "inputs"), path)
