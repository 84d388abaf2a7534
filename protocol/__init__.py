"""How values become bytes: quantizers, packings, frames, delivery and typed messages. It opens no socket."""
