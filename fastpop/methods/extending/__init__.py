"""What assign and fuse share: each row chooses a row of another table, and gets some of its columns."""
