"""Values and bytes: quantizers, packings, frames, delivery and typed messages. No sockets."""
