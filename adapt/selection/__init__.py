"""--backbone auto: train several networks, and keep the best."""
