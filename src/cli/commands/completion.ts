import { ImgmountError } from '../../errors.js';
import { command, type Command } from '../options.js';
import { print } from '../output.js';

/** Completes the commands that `all` returns. The script is static, so Tab starts no process. */
export function completionOf(all: () => readonly Command[]): Command {
  return command({
    names: ['completion'],
    operands: ['[bash|zsh]'],
    summary: 'Print a script that gives the shell completion',
    options: {},
    examples: [
      'source <(imgmount completion)',
      'imgmount completion bash > /etc/bash_completion.d/imgmount',
    ],

    async run(_argv, [shell]) {
      if (shell !== undefined && !['bash', 'zsh'].includes(shell)) {
        throw new ImgmountError(
          'invalid-argument',
          `there is no completion for ${shell}. Use bash or zsh.`,
        );
      }
      const { formatNames } = await import('../../formats/list.js');
      print(script(all(), formatNames()));
    },
  });
}

function script(commands: readonly Command[], formats: readonly string[]): string {
  const flagsOf = ({ options }: Command): string =>
    [...Object.keys(options), 'help']
      .map((name) => (name.length === 1 ? `-${name}` : `--${name}`))
      .join(' ');
  const choices = new Map(
    commands.flatMap(({ options }) =>
      Object.entries(options).flatMap(([name, option]) =>
        option.choices ? [[name, option.choices.join(' ')] as const] : [],
      ),
    ),
  );
  const [mount, ...others] = commands;
  return `if [ -n "\${ZSH_VERSION-}" ]; then autoload -U +X compinit bashcompinit && compinit && bashcompinit; fi
_imgmount() {
  local word=\${COMP_WORDS[COMP_CWORD]} flags words=
  case \${COMP_WORDS[1]} in
${others.map((entry) => `    ${entry.names.join('|')}) flags='${flagsOf(entry)}' ;;`).join('\n')}
    *) flags='${mount && flagsOf(mount)}' ;;
  esac
  case \${COMP_WORDS[COMP_CWORD-1]} in
${[...choices].map(([name, values]) => `    --${name}) words='${values}' ;;`).join('\n')}
    --format|--to) words='${formats.join(' ')}' ;;
    snapshot) words='list create revert delete' ;;
  esac
  case $word in -*) words=$flags ;; esac
  if [ "$COMP_CWORD" = 1 ] && [ -z "$words" ]; then words='${commands.map(({ names }) => names[0]).join(' ')}'; fi
  COMPREPLY=($(compgen -W "$words" -- "$word"))
}
complete -o default -F _imgmount imgmount`;
}
