"""Reading formats: any file, folder or dataframe as pieces of rows, not yet interpreted."""
