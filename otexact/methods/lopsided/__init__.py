"""Problems with far more nodes on one side than on the other."""
