"""Limits on what is read. They lie well above real use, and keep a bad file from doing harm."""

FILE_BYTES = 512 * 2**20
UNPACKED_BYTES = 512 * 2**20  # of a workbook, a compressed .mat file or an archive
ELEMENT_BYTES = 2**11  # the archive of a very large network may unpack to this for each element,
ARCHIVE_BYTES = 4 * 2**30  # and to this in all
BUSES = 2_000_000
NESTING = 40  # of brackets and blocks in a .m file, and of OpenDSS redirects
ARRAY_ELEMENTS = 4_000_000  # in a .m file; a longer file may have one for each character
ARRAYS_OF_WORK = 12  # all that a .m file computes, in arrays of that size
TABLE_COLUMNS = 1000
TABLE_CELLS = 60_000_000
