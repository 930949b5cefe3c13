"""What assemble and group share: recipes, tables of who lives with whom, pools of persons, and seating them."""
