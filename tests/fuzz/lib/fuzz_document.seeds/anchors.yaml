x-b: &b {p: 1, q: [0.5, "s", ~]}
a:
- b: *b
  <<: [*b]
  c: !!str |
    text
---
a: [{b: true}]
