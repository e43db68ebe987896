"""Pure maths, with no I/O and no asyncio."""
