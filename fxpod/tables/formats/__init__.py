"""From text, workbooks and binary files to rows of cells."""
