"""The one reader of tables on disk, for the commands and for streams."""
