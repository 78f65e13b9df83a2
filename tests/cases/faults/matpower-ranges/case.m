function [mpc] = case()
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
	1	3	0	0	0	0	1	1	0	12.5	1	1.1	0.9;
	2	1	0.8	0.3	0	0	1	1	0	12.5	1	1.1	0.9;
	3	1	1.2	0.5	0	0	1	1	0	12.5	1	1.1	0.9;
];
mpc.gen = [
	1	0	0	10	-10	1.02	10	1	10	0;
	1	0	0	10	-10	1.05	10	1	10	0;
];
mpc.branch = [
	1	2	0.05	0.1	0	0	0	0	0	0	1	-360	360;
	2	3	0.08	0.1	0	0	0	0	0	0	1	-360	360;
];
define_constants;
mpc.bus(2:end, PD:QD) = [800 1200; 300 500]' / 1e3;
mpc.branch(:, ANGMIN) = -360;
