"""The default mixture beside scikit-learn's, on tables whose classes are known."""
