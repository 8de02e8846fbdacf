class ConstantQuality:
    def __init__(self, qp): self.qp = qp
    def plan(self, *a): return self.qp
    def after_key(self, n): return self.qp
    def after_group(self, g): pass
QualityControl = RhoControl = ConstantQuality
