"""The indexes. Each builds itself and answers one query, and nothing outside this folder asks which kind it is."""
