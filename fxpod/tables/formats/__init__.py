"""From text, workbooks and .npy files to rows of cells."""
