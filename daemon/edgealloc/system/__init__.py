"""The process and the machine around the program. It imports nothing from the rest of the package."""
