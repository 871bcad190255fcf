"""The experiments of Cai, Liu and Wang, with our default beside them."""
