"""Between spjax's objects and the records of docs/format.md.

Each record's keys are spelt out here, and never taken from a private class or field. So a rename
in the package changes this code, and no file.
"""
