"""The nets of other tools, with one file for each.

A reader fills an `ImportedNet` from an XML tree. `model_file._read_net` picks the reader by the tree's root tag.
"""
