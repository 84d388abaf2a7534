"""How codes become bits: packings, frames, and the streams of frames that agents send."""
