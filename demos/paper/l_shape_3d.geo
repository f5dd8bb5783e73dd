// The L-shape, extruded to the height 1.
h = 0.6;
Point(1) = {0, 0, 0, h};
Point(2) = {1, 0, 0, h};
Point(3) = {1, 1, 0, h};
Point(4) = {-1, 1, 0, h};
Point(5) = {-1, -1, 0, h};
Point(6) = {0, -1, 0, h};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
// The top, the volume, and then a side for each line.
made[] = Extrude {0, 0, 1} {Surface{1};};

Physical Volume("fluid") = {made[1]};
Physical Surface("corner") = {made[2], made[7]};
Physical Surface("outer") = {made[{3:6}]};
Physical Surface("ends") = {1, made[0]};
