"""Networks as tables: text files and workbooks, as people and spreadsheets write them."""
