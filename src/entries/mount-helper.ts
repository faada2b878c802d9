import { loadProgram } from './load-program.js';

void loadProgram().mountHelper();
