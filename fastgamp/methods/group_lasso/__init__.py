"""Working sets for a penalty on the norms of groups: the group lasso and the multi-task lasso."""
