"""The optimal scheduler, where the buffers are the whole state."""
