"""Reading inputs and writing outputs. Both engines read files through this one reader."""
