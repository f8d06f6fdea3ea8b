"""Reading and writing the tables. The database is the record; Redis only says when to look."""
