// Asks Cassandra's own filters how they fold text, and writes the three .txt files beside this one.
//
//   cd cql/src/index_folding && java -Dfile.encoding=UTF-8 -cp "$CASSANDRA_HOME/lib/*" Record.java
//
// Use JDK 17, whose tables are those of Unicode 13. A change to the files changes the terms of stored indexes.

import java.io.PrintWriter;
import java.nio.charset.StandardCharsets;
import java.security.MessageDigest;
import java.util.*;
import java.util.stream.*;
import org.apache.cassandra.index.sai.analyzer.filter.*;

public class Record {
    static final BasicFilters.LowerCase LOWER = new BasicFilters.LowerCase();
    static final BasicFilters.Ascii ASCII = new BasicFilters.Ascii();
    static final int[] ALL = IntStream.range(0, 0x110000).filter(c -> c < 0xD800 || c >= 0xE000).toArray();
    static final int MIXED = 50_000;
    /** The characters of the mixed texts: every class that decides a sigma, and marks and letters that compose. */
    static final int[] ALPHABET = ("ΣΣΣΣΣΑaİ1Ⅳאあ-_.',:$% \n\u00AD\u200D\u0964\u0301\u0323\u0307\u0345\u1100\u1161\u11A8"
        + "\u0898\u1AC1ᴀƏẞ\uD801\uDC00\uD800\uDC00\uD801\uDD70\uD834\uDD65").codePoints().toArray();

    public static void main(String[] arguments) throws Exception {
        var replaced = new TreeMap<String, String>();
        for (int c : ALL) {
            String text = Character.toString(c), folded = ASCII.process(text);
            if (!folded.equals(text)) replaced.merge(folded, text, String::concat);
        }
        write("ascii.txt", replaced.entrySet().stream().map(it -> it.getKey() + " " + it.getValue()).toList());

        var runs = new ArrayList<String>();
        char last = 0;
        for (int c : ALL) {
            char now = classOf(c);
            if (now != last) runs.add(String.format("%X:%c", c, last = now));
        }
        write("classes.txt", IntStream.range(0, (runs.size() + 13) / 14)
            .mapToObj(n -> String.join(" ", runs.subList(14 * n, Math.min(runs.size(), 14 * n + 14)))).toList());

        var answers = new ArrayList<String>(List.of(Arrays.stream(ALPHABET)
            .mapToObj(c -> String.format("%X", c)).collect(Collectors.joining(" "))));
        for (String options : "l n a ln la na lna".split(" ")) {
            answers.add(around(options, "_", options.equals("lna") ? 0x110000 : 0x30000));
            answers.add(answer(options, String.format("mixed %X", MIXED), mixed()));
        }
        for (String pattern : "_Σ Α_Σ ΑΣ_ ΑΣ_Α Α1_1Σ".split(" ")) answers.add(around("l", pattern, 0x20000));
        for (String pattern : List.of("a_\u0323", "__")) answers.add(around("n", pattern, 0x20000));
        write("answers.txt", answers);
    }

    /** The letters are those of `Class` in unicode.rs. */
    static char classOf(int c) {
        int type = Character.getType(c);
        String it = Character.toString(c);
        if (type == Character.UNASSIGNED) return 'u';
        if (c == 'Σ' || isFinal(it + "Σ")) return type == Character.LETTER_NUMBER ? 'N' : 'L';
        if (c > 0xFFFF) {
            // A word always ends after one of these, so only a cased mark after it shows what it is.
            return isFinal(it + "\u0345Σ") ? 'l' : !isFinal("Α" + it + "\u0345Σ") ? 'o' : type == Character.FORMAT ? 'f' : 'm';
        }
        if (isFinal("Α" + it + it + "Σ")) {
            return switch (type) {
                case Character.NON_SPACING_MARK, Character.ENCLOSING_MARK -> isFinal("ΑΣ" + it) ? 'm' : 'M';
                case Character.DECIMAL_DIGIT_NUMBER, Character.LETTER_NUMBER, Character.OTHER_NUMBER -> 'n';
                case Character.FORMAT -> 'f';
                default -> 'l';
            };
        }
        boolean inWord = isFinal("Α" + it + "Σ"), inNumber = isFinal("Α1" + it + "1Σ");
        return inWord && inNumber ? 'b' : inWord ? 'w' : inNumber ? 'd' : isFinal("Α" + it + "1Σ") ? 'e' : 'o';
    }

    static boolean isFinal(String text) {
        return LOWER.process(text.substring(0, text.lastIndexOf('Σ'))).length()
            == LOWER.process(text).lastIndexOf('ς');
    }

    static String around(String options, String pattern, int end) throws Exception {
        var texts = Arrays.stream(ALL).filter(c -> c < end).mapToObj(c -> pattern.replace("_", Character.toString(c)));
        return answer(options, String.format("%s %X", pattern, end), texts);
    }

    static Stream<String> mixed() {
        long[] state = {1};
        java.util.function.IntUnaryOperator below =
            n -> (int) (((state[0] = state[0] * 6364136223846793005L + 1442695040888963407L) >>> 33) % n);
        return Stream.generate(() -> {
            var text = new StringBuilder();
            for (int left = below.applyAsInt(9); left > 0; left--) {
                text.appendCodePoint(ALPHABET[below.applyAsInt(ALPHABET.length)]);
            }
            return text.toString();
        }).limit(MIXED);
    }

    /** The filters are in the order of Cassandra's NonTokenizingAnalyzer. */
    static String answer(String options, String name, Stream<String> texts) throws Exception {
        var filters = new FilterPipeline(new BasicFilters.NoOperation());
        if (options.contains("l")) filters.add("l", new BasicFilters.LowerCase());
        if (options.contains("n")) filters.add("n", new BasicFilters.Normalize());
        if (options.contains("a")) filters.add("a", new BasicFilters.Ascii());
        var digest = MessageDigest.getInstance("MD5");
        texts.forEachOrdered(text ->
            digest.update((FilterPipelineExecutor.execute(filters, text) + "\n").getBytes(StandardCharsets.UTF_8)));
        return options + " " + name + " " + HexFormat.of().formatHex(digest.digest());
    }

    static void write(String file, List<String> lines) throws Exception {
        try (var out = new PrintWriter(file, StandardCharsets.UTF_8)) {
            lines.forEach(out::println);
        }
    }
}
