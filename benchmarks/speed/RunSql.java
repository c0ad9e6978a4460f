import org.apache.flink.configuration.Configuration;
import org.apache.flink.table.api.TableEnvironment;

/**
 * Runs Flink SQL on a cluster inside this process, and prints each statement's rows and CPU time.
 *
 * <p>The arguments are Flink's settings, as NAME=VALUE, then "--", then the statements.
 */
public class RunSql {
    public static void main(String[] arguments) throws Exception {
        var settings = new Configuration();
        int next = 0;
        for (; !arguments[next].equals("--"); next++) {
            String[] setting = arguments[next].split("=", 2);
            settings.setString(setting[0], setting[1]);
        }
        var tables = TableEnvironment.create(settings);
        while (++next < arguments.length) {
            var rows = new StringBuilder();
            long began = cpuMillis();
            try (var found = tables.executeSql(arguments[next]).collect()) {
                found.forEachRemaining(row -> rows.append('\t').append(row));
            }
            System.out.println((cpuMillis() - began) + rows.toString());
        }
        System.exit(0);
    }

    private static long cpuMillis() {
        return ProcessHandle.current().info().totalCpuDuration().orElseThrow().toMillis();
    }
}
