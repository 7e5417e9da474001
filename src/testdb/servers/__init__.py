"""The servers that can hold test databases, behind one small protocol."""
