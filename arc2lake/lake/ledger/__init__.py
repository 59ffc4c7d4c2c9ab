"""The records of what a lake holds, what is finished, and who is writing."""
