"""Look inside a forward pass, without knowing how the network is built."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode, redispatch_function


class Attention(NamedTuple):
    query: Tensor  # [N, heads, queries, D]
    key: Tensor  # [N, heads, tokens, D]
    value: Tensor
    mask: Tensor | None
    scale: float
    output: Tensor  # as the query


class Trace(TorchFunctionMode):
    """Runs the model. It keeps the outputs, the last attention, and each named module's last map or tokens.

    With `gradients`, the outputs can be differentiated with respect to those.
    """

    def __init__(
        self, model: nn.Module, pixels: Tensor, names: Iterable[str], gradients: bool = False
    ) -> None:
        super().__init__()
        self.maps: dict[str, Tensor] = {}  # in the order in which they were made
        self.attention: Attention | None = None
        self._gradients = gradients
        with ExitStack() as hooks, self:
            for name in names:
                hooks.enter_context(
                    model.get_submodule(name).register_forward_hook(partial(self._keep, name))
                )
            self.outputs: tuple[Tensor, ...] = model(pixels)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is F.multi_head_attention_forward:
            with self:  # to see its attention, which is one call only if nobody asks for the weights
                return redispatch_function(func, types, args, kwargs | {"need_weights": False})
        output = func(*args, **kwargs)
        if func is F.scaled_dot_product_attention:
            given = dict(zip(("query", "key", "value", "attn_mask"), args, strict=False)) | kwargs
            query, key, value, output = given["query"], given["key"], given["value"], self._watched(output)
            scale = given.get("scale") or query.shape[-1] ** -0.5
            self.attention = Attention(query, key, value, given.get("attn_mask"), scale, output)
        return output

    def _keep(self, name: str, module: nn.Module, inputs: Any, output: Any) -> Any:
        if isinstance(output, Tensor) and output.ndim in (3, 4) and output.is_floating_point():
            self.maps.pop(name, None)
            self.maps[name] = output = self._watched(output)
        return output

    def _watched(self, values: Tensor) -> Tensor:
        # The copy allows an activation in place.
        return (
            values.detach().requires_grad_().clone()
            if self._gradients and not values.requires_grad
            else values
        )
